def check_rig(a,b,c,d): return {}, []
