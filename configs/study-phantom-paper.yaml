# mplor study phantom -c study-phantom.yaml -c study-phantom-paper.yaml -o report
#
# The paper's reconstruction settings, on top of study-phantom.yaml. They need about a million accepted
# triples, and take ten times as many passes over them.
simulate:
  seconds: 400
reconstruct:
  scatter: false
  iterations: 40
  subsets: 70
study:
  unmix: false
