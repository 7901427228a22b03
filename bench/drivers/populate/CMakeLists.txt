adapt_driver(populate layer_fs)
