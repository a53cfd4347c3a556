"""A 3D tumour that grows against the capsule of a kidney-like organ."""

from common import Demo

demo = Demo.from_arguments(__file__, __doc__, size=0.13)
demo.announce(*demo.run(demo.example("organ")).plot())
