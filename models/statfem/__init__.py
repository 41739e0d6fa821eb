"""Statistical finite elements in solid dynamics (Kavrakov, Jetti, Yuksel and Cirak 2026)."""
