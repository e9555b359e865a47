"""Maps: functions of two coordinates, from and to the files of a GIS."""
