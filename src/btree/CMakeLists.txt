adapt_layer(btree layer_named)
