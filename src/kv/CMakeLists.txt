adapt_layer(kv layer_named)
