"""The whole saved format. Read `detectors`. Only `upgrades` knows of earlier versions."""
