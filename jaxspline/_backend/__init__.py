"""Run code written for one series over a batch: in tiles, on each device, under any transform."""
