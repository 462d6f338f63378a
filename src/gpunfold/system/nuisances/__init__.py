"""The nuisance parameters θ, which change the expectation.

- `building` lists them, and collects what each does to the signal and the backgrounds.
- `morphing` evaluates ν(μ, θ) and its derivatives.
- `remainder` estimates what that interpolation cannot tell.
- `tangent` approximates ν by a linear function of θ near its fit, for the GP methods.
"""
