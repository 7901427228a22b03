adapt_driver(namespace layer_fs)
