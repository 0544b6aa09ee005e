"""`debiased`: its weights, its working model, its variance and its tests of the response."""
