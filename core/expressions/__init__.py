"""The language of the expressions in a case: its parser, graph, derivatives and bounds."""
