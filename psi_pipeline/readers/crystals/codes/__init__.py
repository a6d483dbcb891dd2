"""The inputs and outputs of simulation codes other than VASP and LAMMPS."""
