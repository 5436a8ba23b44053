"""Commands that try gmmjax on random input until their time is up."""
