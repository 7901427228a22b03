adapt_layer(check layer_fs)
