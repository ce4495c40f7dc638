"""The region graph, its edge classifier and costs, and the multicut. It knows no file and no net."""
