"""A Timoshenko beam whose modulus varies along it (Hoppe, Kronthaler, Sepahvand and Marburg 2023)."""
