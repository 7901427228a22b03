adapt_program(adaptfs main.c layer_daemon layer_cli)
