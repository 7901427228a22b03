adapt_program(mkfs.adaptfs main.c layer_cli layer_fs)
