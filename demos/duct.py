"""A tumour that spreads along a branching duct, with walls and an open outlet."""

from common import Demo

demo = Demo.from_arguments(__file__, __doc__, size=0.05)
demo.announce(*demo.run(demo.example("duct")).plot())
