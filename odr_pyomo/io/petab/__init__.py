"""PEtab problems, translated into ordinary runs and declarations.

`tables` and `sbml` read the files with the format's own libraries. `experiments` works out each period's values,
`steady` the start after a pre-equilibration, and `translation` writes the declarations.
"""
