"""Run a program that JAX traced with NumPy, so that small work need not wait for XLA.

A traced program, or jaxpr, is a list of equations, each of which applies one primitive operation.
`translation` walks them, `primitives` gives each a NumPy expression, and `source` joins those into
one Python function, which calls `runtime` for what NumPy lacks. `program` runs that function, and
says when compiling has become worth its time. So `jnp.sum(jnp.exp(x))` becomes about

    def v3(v0):
        spend(3e-06)
        v1 = np.exp(v0)
        v2 = np.add.reduce(v1, (0,), 'float64')
        return (v2,)
"""
