# A mail spool: messages of 16 KiB on average, in one directory, are removed, delivered with
# fsync, read and marked with fsync, and read again.
# Set $dir, $files, $threads and $seconds here, as bench/run does in its copy.

set $dir=/mnt/adaptfs
set $files=2000
set $threads=2
set $seconds=10
set $size=cvar(type=cvar-gamma,parameters=mean:16384;gamma:1.5)

define fileset name=spool,path=$dir,entries=$files,size=$size,dirwidth=1000000,prealloc=80

define process name=varmail,instances=1
{
  thread name=worker,memsize=4m,instances=$threads
  {
    flowop deletefile name=expunge,filesetname=spool
    flowop createfile name=deliver,filesetname=spool,fd=1
    flowop appendfilerand name=body,fd=1,iosize=16k
    flowop fsync name=sync_body,fd=1
    flowop closefile name=close_new,fd=1
    flowop openfile name=open_unread,filesetname=spool,fd=1
    flowop readwholefile name=read_unread,fd=1,iosize=1m
    flowop appendfilerand name=mark,fd=1,iosize=16k
    flowop fsync name=sync_mark,fd=1
    flowop closefile name=close_marked,fd=1
    flowop openfile name=open_again,filesetname=spool,fd=1
    flowop readwholefile name=read_again,fd=1,iosize=1m
    flowop closefile name=close_again,fd=1
  }
}

run $seconds
