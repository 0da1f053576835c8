"""The dense solver is exact for any problem whose matrix fits in memory."""
