file(GLOB sources CONFIGURE_DEPENDS *.c)
adapt_program(adapt-ctl "${sources}" layer_cli layer_control layer_kv PkgConfig::JSONC)
