"""The compiled inner loops. They work on plain arrays and know no model, contract or mesh."""
