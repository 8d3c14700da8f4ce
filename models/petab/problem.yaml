# The model has A -> B and B -> C. The data were simulated with those, at the rates 0.8 and 0.3, and with B -> A at 0.2.
# Their noise is 0.02.
format_version: 1
parameter_file: parameters.tsv
problems:
  - sbml_files: [model.xml]
    condition_files: [conditions.tsv]
    observable_files: [observables.tsv]
    measurement_files: [measurements.tsv]
