"""Tests and measures CeMon against real programs: Open vSwitch, Mininet, tshark and others."""
