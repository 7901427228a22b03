adapt_program(fsck.adaptfs main.c layer_check layer_cli)
