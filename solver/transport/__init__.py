"""The solutes' discretisation in space, and the solution of one implicit stage.

equation                               what the transport is told of a case
space, contacts                        the space U_h, and the faces where c may jump
pore_water                             the water that holds a solute, as ground and lakes drain
layout, assembly, cells, operators     the transport operator A
source_terms, well_mixing              the load f
reactions, extended_laws, spectrum     the reactions r(c)
stage, coupled_stage, newton           a stage, by static condensation and `face_solver`
budget_fluxes, face_fluxes, end_rates  the fluxes that are reported
bounds, mean_limiter, scaling_limiter  the maximum principle, for what is reported
"""
