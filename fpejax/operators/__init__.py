"""The Fokker-Planck equation on a mesh, as operators that can be applied, solved with and transposed."""
