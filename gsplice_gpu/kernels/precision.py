"""How finely the integer kernels hold a real vector, on the CPU and on a GPU alike."""

#: The 16-bit limbs of a vector. They keep 15 bits of each entry, or 47.
ROUGH, EXACT = 1, 3
#: The largest limb that is also 256 a + b for two signed bytes.
LARGEST = 127 * 256 + 127
