"""The controller of one site, as a service. docs/service.md describes it."""
