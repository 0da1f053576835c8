"""Private: compiled kernel sums, trees and the multipole method."""
