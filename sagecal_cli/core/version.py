"""The one home of the version number."""

VERSION = "0.2.0"
