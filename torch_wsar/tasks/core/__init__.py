"""What all models share: the schema, examples, framing and predictions."""
