"""A tumour astride two tissues, which spreads into the one of higher mobility."""

from common import Demo

demo = Demo.from_arguments(__file__, __doc__, size=0.06)
demo.announce(*demo.run(demo.example("two_tissues")).plot())
