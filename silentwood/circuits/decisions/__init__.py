"""The rounds that turn masked scores into a band or a class, after the packed circuit or the bulk one."""
