"""The numerical methods under the models, and the running of kernels. Nothing here knows of fleets.

Arrays keep their lanes on the last axis. A lane is one of many independent problems that are solved
side by side, and a kernel is a pure function of such arrays that is traced once for each shape.
"""
