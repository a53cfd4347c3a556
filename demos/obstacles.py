"""A tumour that squeezes between obstacles and closes behind them."""

from common import Demo

demo = Demo.from_arguments(__file__, __doc__, size=0.05)
demo.announce(*demo.run(demo.example("obstacles")).plot())
