adapt_layer(fs layer_names layer_data layer_graph)
