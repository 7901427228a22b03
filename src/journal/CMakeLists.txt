adapt_layer(journal layer_pool)
