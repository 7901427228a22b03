adapt_program(adapt-dump main.c layer_cli layer_control layer_direct layer_dump)
target_sources(adapt-dump PRIVATE output.c source.c)
