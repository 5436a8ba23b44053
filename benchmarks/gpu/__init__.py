"""What XLA's compiler says of each kernel for an A100; and with a real card, its times and answers."""
