"""The parts of a simulated observation: its array and schedule, its gains and its faint sky."""
