"""The stages that the recipes are made of."""
