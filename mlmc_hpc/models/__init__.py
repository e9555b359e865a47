"""Models: functions of standard normals."""
