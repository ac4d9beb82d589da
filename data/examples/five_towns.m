function mpc = five_towns
%FIVE_TOWNS  An invented 110 kV grid: a ring of five buses with one chord.
%   Cheap power at bus 1 is held back by the rating of the line to bus 3.

mpc.version = '2';
mpc.baseMVA = 100;

%% bus data
%	bus_i	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	1	3	0	0	0	0	1	1	0	110	1	1.06	0.94;
	2	1	42	13	0	0	1	1	0	110	1	1.06	0.94;
	3	1	78	24	0	8	1	1	0	110	1	1.06	0.94;
	4	2	25	7	0	0	1	1	0	110	1	1.06	0.94;
	5	2	36	12	0	0	1	1	0	110	1	1.06	0.94;
];

%% generator data
%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	1	0	0	80	-50	1	100	1	190	15;
	4	0	0	45	-25	1	100	1	85	5;
	5	0	0	20	-15	1	100	1	40	0;
];

%% branch data
%	fbus	tbus	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	1	2	0.022	0.071	0.008	95	0	0	0	0	1	-30	30;
	2	3	0.031	0.098	0.011	65	0	0	0	0	1	-30	30;
	3	4	0.018	0.058	0.006	65	0	0	0	0	1	-30	30;
	4	5	0.037	0.121	0.013	65	0	0	0	0	1	-30	30;
	5	1	0.027	0.087	0.009	95	0	0	0	0	1	-30	30;
	1	3	0.034	0.109	0.012	45	0	0	0	0	1	-30	30;
];

%% generator cost data
%	2	startup	shutdown	n	c2	c1	c0
mpc.gencost = [
	2	0	0	3	0.012	27	0;
	2	0	0	3	0.045	46	0;
	2	0	0	3	0.09	58	0;
];
