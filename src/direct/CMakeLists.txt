adapt_layer(direct layer_fs)
