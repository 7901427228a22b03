adapt_layer(names layer_graph PkgConfig::URCU)
