# jaxtyping imports only the package with which the name of its checker starts.
from . import shapes as shapes
