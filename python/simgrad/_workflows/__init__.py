"""What users do with a model. Each workflow takes every kind of model."""
