adapt_layer(data layer_graph)
