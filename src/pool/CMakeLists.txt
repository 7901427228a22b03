adapt_layer(pool layer_base PkgConfig::PMEM)
