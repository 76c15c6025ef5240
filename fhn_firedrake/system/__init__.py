"""The semi-discrete system and its derivatives. Over the mass matrix, a species' equation is

    y' + T y + f(state, t) = loads(t) + the unknowns' source

T is its transport, and f its reaction and its fluxes at walls. A *state* is an array with a row of
nodal values for each species. If a rate holds the control, that is a further row, an *input*, whose
equation is that it equals the unknowns' source. So derivatives treat it as they do a species.
"""
