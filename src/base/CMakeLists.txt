adapt_layer(base Threads::Threads PkgConfig::URCU PkgConfig::XXHASH)
