"""Terms beyond the declared library: a grammar of shapes, and the screen that proposes some of them."""
