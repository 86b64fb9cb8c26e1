"""Time integration and steady states, for any model behind the interfaces of `model.py`.

Nothing here knows of flow or transport.
"""
