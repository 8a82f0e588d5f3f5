"""The compiled posterior: its arrays, its log density and its forward simulator."""
