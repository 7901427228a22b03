adapt_program(fsck.adaptfs main.c layer_repair layer_cli)
